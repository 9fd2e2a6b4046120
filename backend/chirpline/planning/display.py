"""The reports of `plan` and `compare` as text."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from chirpline.paper import costs
from chirpline.planning.prediction import FIGURES

_TITLES = dict(zip(FIGURES, ("before, ops/s", "link, bytes/s", "after, ops/s"), strict=True))
_MOST_CANDIDATES = 20
Report = dict[str, Any]


def plan_text(plan: Report) -> str:
    return _joined(_plan_parts(plan))


def comparison_text(report: Report) -> str:
    return _joined(_comparison_parts(report))


def _joined(parts: Iterable[str]) -> str:
    text = "\n\n".join(part for part in parts if part)
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in text)


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], labels: int = 1) -> str:
    """Lines are never wrapped or cut, so that they can be searched. The first `labels` columns go left."""
    lines = [list(header), *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = ["<" if column < labels else ">" for column in range(len(header))]
    body = ("  ".join(f"{c:{s}{w}}" for c, s, w in zip(line, sides, widths, strict=True)) for line in lines)
    return "\n".join([title, *(f"  {line}".rstrip() for line in body)]) if len(lines) > 1 else ""


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e4 else f"{value:.3g}"
    return "-" if value is None else str(value)


def _figures(methods: Report, kinds: Sequence[str]) -> str:
    rows = (
        (name, kind, *(entry[kind][figure] for figure in FIGURES))
        for name, entry in methods.items()
        for kind in kinds
        if entry[kind]
    )
    title = "Before the integrator, on the link and after it, per second of sky"
    caveats = (text for name, text in costs.CAVEATS.items() if methods.get(name, {}).get("paper"))
    return "\n".join([_table(title, ("method", "", *_TITLES.values()), rows, labels=2), *caveats])


def _plan_parts(plan: Report) -> Iterator[str]:
    methods = plan["methods"]
    running = {name: entry for name, entry in methods.items() if entry["reason"] is None}
    yield "\n".join(_facts(plan))
    yield "\n".join(f"{name} cannot run: {e['reason']}" for name, e in methods.items() if e["reason"])
    yield _sizes(running, plan["machine_memory_bytes"])
    yield _figures(methods, ("predicted", "paper"))
    yield _shares(running)
    yield _table(
        "Shortest period at which a repeating source gives isolated chirps",
        ("DM", "period, s"),
        ((row["dm"], row["shortest_period_s"]) for row in plan["isolated_chirps"]),
        labels=0,
    )
    if plan["subbands"]:
        yield _subbands(plan["subbands"])
    steps = ("conditioning", "integrate", "search", "overhead", "total")
    yield _table(
        f"Cores for real time: a projection from kernel rates on {plan['projected_for_cpu']}",
        ("method", *steps),
        (
            (name, *map(e["projected_cores"].get, steps))
            for name, e in running.items()
            if e["projected_cores"]
        ),
    )
    yield _real_time(plan, {name: e["real_time"] for name, e in running.items() if e["real_time"]})


def _real_time(plan: Report, proposals: Report) -> str:
    host = plan["host"]
    title = (
        f"Hosts for real time, each with {host['cores']} cores, {host['memory_bytes'] / 2**30:.3g} GiB and "
        f"a network of {host['link_bytes_per_s']:.3g} bytes/s"
    )
    columns = {
        "band_shards": "band shards",
        "band_shards_set_by": "set by",
        "shard_in_bytes_per_s": "in, bytes/s",
        "shard_out_bytes_per_s": "out, bytes/s",
        "search_hosts": "search hosts",
        "search_hosts_set_by": "set by",
        "search_in_bytes_per_s": "in, bytes/s",
        "time_shards": "or time shards",
    }
    rows = ((name, *map(proposal.get, columns)) for name, proposal in proposals.items())
    notes = [f"{name} cannot keep up: {why}." for name, own in proposals.items() for why in own["obstacles"]]
    if proposals and not plan["projected_for_cpu"]:
        notes.append("This counts only the network and the memory. Give --bench to count the cores too.")
    return "\n".join([_table(title, ("method", *columns.values()), rows), *notes])


def _facts(plan: Report) -> Iterator[str]:
    if array := plan["array"]:
        yield (
            f"Array: {array['antennas']} antennas, longest baseline {_cell(array['max_baseline_m'])} m, "
            f"field radius {array['field_radius_deg']:.3g} degrees"
        )
    band = plan["band"]
    yield (
        f"Band: {band['bandwidth_hz'] / 1e6:.6g} MHz at {band['centre_hz'] / 1e6:.6g} MHz, "
        f"channels {band['channels']}, polarisations {band['polarisations']}, "
        f"input {band['input_bytes_per_s']:.3g} bytes/s"
    )


def _sizes(running: Report, machine_bytes: int) -> str:
    names = list(dict.fromkeys(size for entry in running.values() for size in entry["sizes"]))
    rows = ((name, *map(e["sizes"].get, names), e["memory_bytes"] / 2**30) for name, e in running.items())
    text = _table("Sizes", ("method", *names, "memory, GiB"), rows)
    if large := [name for name, entry in running.items() if entry["memory_bytes"] > machine_bytes]:
        text += f"\nToo large for this machine's {machine_bytes / 2**30:.3g} GiB: {', '.join(large)}."
    return text


def _shares(running: Report) -> str:
    if not running:
        return ""
    points = next(iter(running.values()))["snr_shares"]
    return _table(
        f"Expected S/N as a share of a perfect search's, at DM {points[0]['dm']:.4g}, against pulse width",
        ("method", *(f"{point['width_s'] * 1e3:.3g} ms" for point in points)),
        ((name, *(point["share"] for point in entry["snr_shares"])) for name, entry in running.items()),
    )


def _subbands(choice: Report) -> str:
    rows = ((t["subbands"], t["snr_share"], *(t[figure] for figure in FIGURES)) for t in choice["trials"])
    title = f"Sub-bands for a link of {choice['capacity_bytes_per_s']:.3g} bytes/s"
    verdict = "None fits. Raise search.dm_min or search.snr_loss, or lower search.radius_deg."
    if choice["best"]:
        verdict = f"Best: --set methods.chirpolator-subband.subbands={choice['best']}"
    return f"{_table(title, ('K', 'S/N share', *_TITLES.values()), rows, labels=0)}\n{verdict}"


def _comparison_parts(report: Report) -> Iterator[str]:
    methods = report["methods"]
    yield _table(
        f"{report['sky_s']:.4g} s of sky" + ("" if report["complete"] else ", NOT COMPLETE"),
        ("method", "candidates", "CPU s per s of sky", "samples searched", "masked", "dropped"),
        (
            (
                name,
                len(e["candidates"]),
                e["cpu_s_per_s"],
                *map(e["samples"].get, ("searched", "masked", "dropped")),
            )
            for name, e in methods.items()
        ),
    )
    yield _figures(methods, ("measured", "predicted", "paper"))
    yield _candidates(methods)


def _candidates(methods: Report) -> str:
    """In order of time, so that the rows of one pulse stand together."""
    formats = {"time_s": ".5f", "snr": ".1f", "dm": ".2f", "width_s": ".3g", "az_deg": ".4f", "el_deg": ".4f"}
    shown = [
        (name, candidate)
        for name, entry in methods.items()
        for candidate in sorted(entry["candidates"], key=lambda c: -c["snr"])[:_MOST_CANDIDATES]
    ]
    rows = (
        (name, *(None if candidate[key] is None else format(candidate[key], f) for key, f in formats.items()))
        for name, candidate in sorted(shown, key=lambda pair: pair[1]["time_s"])
    )
    is_all = len(shown) == sum(len(entry["candidates"]) for entry in methods.values())
    title = (
        "Candidates" if is_all else f"Each method's {_MOST_CANDIDATES} brightest candidates; --json has all"
    )
    return _table(title, ("method", *formats), rows) or "No method found a candidate."
