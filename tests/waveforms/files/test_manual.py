import re
from pathlib import Path

from waveforms.files import limits
from waveforms.files.json_schema import SCHEMAS, json_schema

PAGE = (Path(__file__).resolve().parents[3] / "docs" / "files.md").read_text(encoding="utf-8")


def test_the_examples_load_as_written(write, tmp_path, monkeypatch, capsys):
    for name, text in re.findall(r"```yaml\n# (\w+\.yaml)\n(.*?)```", PAGE, re.DOTALL):
        write(name, text)
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], {})
    assert capsys.readouterr().out == "3e-06 2.49\n"


def test_every_key_is_described():
    quoted_words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", PAGE))))
    for schema in map(json_schema, SCHEMAS):
        for part in (schema, *schema["$defs"].values()):
            assert set(part["properties"]) <= quoted_words


def test_every_limit_is_stated():
    section = PAGE[PAGE.index("## Limits") :]
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            assert (f"{value // 2**20} MiB" if name.endswith("BYTES") else f" {value:,}") in section, name
