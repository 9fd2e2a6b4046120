from chirpline.reference import reference
from pages import ROOT


def test_the_reference_is_what_the_code_generates():
    written = (ROOT / "docs/keys.md").read_text(encoding="utf-8")
    assert written == reference(), "run: python -m chirpline.reference > docs/keys.md"
