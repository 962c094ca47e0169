"""The code in the README and the manual runs as written, and so does every shipped config."""

import re
import shlex
import shutil
import tomllib

import pytest

import mbym_jax as mb
from mbym_jax.settings import KEYS, SECTIONS

from samples import CONFIGS, ROOT, mbym

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """A block that needs an install, a cluster or hours says `untested` after its language."""
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.stem)
@pytest.mark.filterwarnings("error::mbym_jax.ConvergenceWarning")
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    for folder in ("configs", "examples", "mbym_jax/data/sids"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "sh":
            for line in code.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "mbym"
                assert mbym(*arguments) == 0, line
        else:
            for section, keys in tomllib.loads(code).items():
                terms = {name for name, own in keys.items() if section == "priors" and isinstance(own, dict)}
                assert set(keys) - terms <= set(SECTIONS[section])
            if named := re.match(r"# (\S+\.toml)\n", code):
                (tmp_path / named[1]).write_text(code, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_key_and_function_is_documented():
    config, python = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("config.md", "python.md"))
    assert [key for key in KEYS if f"`{key}`" not in config] == []
    assert [name for name in mb.__all__ if name not in python] == ["__version__"]


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_shipped_config_converges(path, shipped):
    fit = mb.load(shipped(path.stem))
    assert fit.converged
    assert path.stem == "sids_calibrate" or path.stem.split("_")[1] == fit.run["config"]["model"]["latent"]
