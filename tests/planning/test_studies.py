import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def test_a_study_rewrites_its_own_table_and_nothing_else(tmp_path):
    published = (ROOT / "docs" / "comparison.md").read_text()
    (page := tmp_path / "comparison.md").write_text(published.replace("| T0, s |", "| stale |"))
    assert page.read_text() != published
    subprocess.run([sys.executable, "-m", "docs.studies", "example", "--page", page], cwd=ROOT, check=True)
    assert page.read_text() == published
