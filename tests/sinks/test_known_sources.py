"""`search.catalogue`."""

import pytest

import chirpline
from chirpline.catalogue import read_known_sources
from chirpline_plugins.sinks.voevent import VOEvent
from scenes import TRACKED, scene, truth
from searches import pulse
from sinking import candidate, feed, opened

CRAB, VELA = (83.63322, 22.01446, 56.77), (128.83588, -45.17635, 67.77)
FORMS = {
    "degrees": "name,ra_deg,dec_deg,dm\nCrab,83.63322,22.01446,56.77\nX,1,1,\n"
    "Vela,128.83588,-45.17635,67.77\n",
    "psrcat's CSV": "#;PSRJ;RAJ;DECJ;DM;\n;;(hms);(dms);(cm^-3 pc);\n"
    "1;Crab;05:34:31.973;+22:00:52.06;56.77;\n"
    "2;X;00:01;-00:30;*;\n3;Vela;08:35:20.611;-45:10:34.87;67.77;\n",
    "database": "PSRJ Crab\nRAJ 05:34:31.973 5\nDECJ +22:00:52.06\nDM 56.77\n@--\n"
    "PSRJ Vela\nRAJ 08:35:20.611\nDECJ -45:10:34.87\nDM 67.77\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_sources(tmp_path, form):
    (tmp_path / "known").write_text(FORMS[form])
    names, rows = read_known_sources(tmp_path / "known")
    assert names == ["Crab", "Vela"] and rows.ravel() == pytest.approx([*CRAB, *VELA], abs=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,dm\nCrab,56\n", "no header names both a DM and one of ra_deg"),
        ("ra_deg,dec_deg,dm\n83,122,56\n", "on line 2, dec_deg is 122"),
        ("ra_deg,dec_deg,dm\n83,22,\n", "no source in it has both"),
    ],
)
def test_a_bad_catalogue_is_refused_before_the_search(tmp_path, text, cause):
    (path := tmp_path / "known.csv").write_text(text)
    with pytest.raises(chirpline.InputError, match=rf"known\.csv: {cause}"):
        chirpline.find_pulses(chirpline.load_deployment(scene(search={"catalogue": str(path)})))


def test_a_match_needs_both_the_position_and_the_dm(tmp_path):
    pulses = [pulse(time_s=0.05), pulse(time_s=0.17, bearing_deg=200.0), pulse(time_s=0.29, dm=75.0)]
    tables = scene(pointing=TRACKED, source={"pulses": pulses})
    true = truth(chirpline.load_deployment(tables))[0]
    (path := tmp_path / "known.csv").write_text(
        f"name,ra_deg,dec_deg,dm\nA,{true.ra_deg},{true.dec_deg},50.2\n"
    )
    tables["search"] |= {"catalogue": str(path), "methods": ["chirpolator", "fourier-tree"]}
    found = chirpline.find_pulses(chirpline.load_deployment(tables))
    assert [each.known_source for each in found] == ["A", "A", None, None, None, None]


@pytest.mark.parametrize("is_wanted", [False, True])
def test_a_known_source_sends_no_alert_unless_asked(tmp_path, is_wanted):
    sink = feed(opened(VOEvent, tmp_path, known_sources=is_wanted), candidate(known_source="Crab"))
    assert sink.counters["events"] == is_wanted
