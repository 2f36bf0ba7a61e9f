import re
import runpy
import textwrap
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_the_readme_shows_the_example_and_its_output(capsys):
    readme, example = (
        (ROOT / "README.rst").read_text("utf-8"),
        ROOT / "docs" / "example.py",
    )
    blocks = re.findall(r"code-block:: \w+\n\n((?:(?: {4}.*)?\n)+)", readme)
    code, output = (textwrap.dedent(block).strip() for block in blocks[:2])
    runpy.run_path(str(example))
    assert code in example.read_text("utf-8")
    assert output == capsys.readouterr().out.strip()


def test_the_manual_is_wrapped_at_100_characters():
    for path in [
        ROOT / "README.rst",
        ROOT / "CHANGELOG.md",
        *(ROOT / "docs").glob("*.rst"),
    ]:
        lines = path.read_text("utf-8").splitlines()
        assert [line for line in lines if len(line) > 100] == [], path.name
