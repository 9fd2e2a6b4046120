"""How a deployment's file, the files that it extends and `--set` become tables."""

import pytest

from chirpline import InputError, load_deployment
from chirpline.config.tables import parse_settings, read_tables
from scenes import scene, write_scene


def test_a_file_extends_another_whose_paths_stay_its_own(tmp_path):
    base = write_scene(tmp_path / "site", scene(telescope={"antennas": "antennas.csv"}))
    (base.parent / "antennas.csv").write_text("name,east_m,north_m,up_m\na,0,0,0\nb,50,10,0\n")
    night = {
        "extends": "../site/deployment.toml",
        "pointing": {"ra_deg": 10, "dec_deg": 20},
        "source": {"kind": "dada", "files": "*.dada"},
        "search": {"dm_max": 90},
    }
    deployment = load_deployment(write_scene(tmp_path / "night", night), ["search.threshold_snr=9"])
    search = deployment.search
    assert (search.dm_min, search.dm_max, search.threshold_snr) == (20, 90, 9)
    assert deployment.array.names == ("a", "b") and deployment.pointing.tracked


def test_a_setting_is_toml_or_else_text():
    assert parse_settings(["a.b=1e3", "a.c=['x']", "a.d=north = 1", "e=2025-03"]) == {
        "a": {"b": 1000.0, "c": ["x"], "d": "north = 1"},
        "e": "2025-03",
    }


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_is_the_same_however_it_was_saved(tmp_path, encoding):
    (path := tmp_path / "a.toml").write_text('[telescope]\nname = "Nançay"\n', encoding, newline="\r\n")
    assert read_tables(path) == {"telescope": {"name": "Nançay"}}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'extends = "a.toml"', "leads back"),
        (b'extends = "b.toml"', r"extends .*b\.toml"),
        (b"[search]\ndm_max = ", "not valid TOML"),
        (b"# Nan\xe7ay", "Save the deployment as UTF-8"),
        (b"version = 2", "version 1"),
        (b"search = 5", "must be a table"),
        (b'plugins = "mine.py"', "must be a list"),
        (b"", r"source\.kind is missing"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, content, cause):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.toml.*{cause}"):
        load_deployment(tmp_path / "a.toml")
