"""`chirpline simulate`: voltages with known pulses, as files or as packets."""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import chirpline
from chirpline.cli.arguments import Overwrite, Settings

if TYPE_CHECKING:
    from chirpline_plugins.commands.simulation.observation import Observation
    from chirpline_plugins.sources.live.base import PacketSource


class Protocol(StrEnum):
    VDIF_UDP = "vdif-udp"
    SPEAD = "spead"
    ZMQ = "zmq"
    F_ENGINE = "f-engine"


def _share(of_what: str) -> object:
    return typer.Option(min=0, max=1, metavar="SHARE", help=f"Share of the packets to {of_what}.")


def simulate(
    deployment: Annotated[
        Path | None,
        typer.Argument(
            metavar="[DEPLOYMENT]", help="One whose source is the simulator. By default a built-in."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Folder for the recording, its deployment and the truth."),
    ] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    send: Annotated[
        Protocol | None, typer.Option(help="Send packets instead of writing a recording.")
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="Where to; for f-engine, a list with commas. [default: 127.0.0.1:7890]"
        ),
    ] = None,
    speed: Annotated[float, typer.Option(metavar="X", help="Seconds of sky to send in a second.")] = 1.0,
    loss: Annotated[float, _share("leave out")] = 0.0,
    reorder: Annotated[float, _share("send out of turn")] = 0.0,
    duplicates: Annotated[float, _share("send twice")] = 0.0,
    keys: Annotated[Path | None, typer.Option(metavar="FILE", help="The zmq receiver's key file.")] = None,
    prepare: Annotated[
        bool, typer.Option("--prepare", help="Write the receiving deployment to --out, and send nothing.")
    ] = False,
) -> None:
    """Simulate an observation with known pulses, as DADA files or as a live stream."""
    from chirpline_plugins.commands.simulation.example import EXAMPLE
    from chirpline_plugins.commands.simulation.observation import Observation

    if send is None and (to or loss or reorder or duplicates or keys or prepare or speed != 1):
        raise chirpline.InputError(
            "The options for sending need --send with a protocol, such as vdif-udp. Add it."
        )
    if out is None and (send is None or prepare):
        raise chirpline.InputError("--out is missing. Give the folder to write to.")
    if not speed > 0 or not loss + reorder + duplicates >= 0:
        raise chirpline.InputError("--speed must be above zero, and each share from 0 to 1. Correct it.")
    observation = Observation(chirpline.load_deployment(deployment or EXAMPLE, settings or ()))
    if send is None:
        assert out is not None
        path = observation.write_recording(out, overwrite)
        print(f"Wrote {observation.stream.duration_s:g} s of {observation.stream.array.antennas} antennas.")
        print(f"Search it with: chirpline run {shlex.quote(str(path))}")
        return
    receiver = _announce(observation, send.value, to or "127.0.0.1:7890", keys, out, overwrite)
    if not prepare:
        from chirpline_plugins.sources.live import sending

        faults = sending.Faults(loss, reorder, duplicates, observation.simulator.options.seed)
        counts = sending.send(observation.simulator, observation.stream, receiver, speed, faults)
        print(
            f"Sent {counts['sent']} packets: {counts['lost']} left out, {counts['reordered']} out of turn, "
            f"{counts['duplicated']} twice."
        )


def _announce(
    observation: "Observation", kind: str, to: str, keys: Path | None, out: Path | None, overwrite: bool
) -> "PacketSource":
    """Write or show the deployment that receives the stream, and return its described source."""
    import tomli_w

    from chirpline_plugins.sources.live.base import PacketSource
    from chirpline_plugins.sources.live.network import Address

    try:
        addresses = [Address.parse(each) for each in (to.split(",") if kind == Protocol.F_ENGINE else [to])]
    except ValueError as error:
        raise chirpline.InputError(f"--to {to}: {error}.") from error
    if keys is not None and kind != Protocol.ZMQ:
        raise chirpline.InputError("--keys is only for --send zmq. Remove it.")
    if keys is None and kind == Protocol.ZMQ and not addresses[0].host.is_loopback:
        raise chirpline.InputError("ZeroMQ beyond loopback needs --keys. Make them with `chirpline keys`.")
    table = observation.live_table(kind, list(map(str, addresses)))
    if keys is not None:
        table["keys"] = str(keys.resolve())
    receiver = observation.deployment.changed({"source": table}).open_source()
    assert isinstance(receiver, PacketSource)
    receiver.describe()
    receiver.encoder()  # refuses a band that the protocol cannot carry, before anything is written
    if out is None:
        print(f"Receive it with this table:\n\n{tomli_w.dumps({'source': table})}", flush=True)
    else:
        path = observation.write_description(out, table, overwrite)
        print(f"Receive it with: chirpline run {shlex.quote(str(path))}", flush=True)
    return receiver
