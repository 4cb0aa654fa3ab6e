"""Every Python example in the README and the docs runs, and recovers the clip that it measures."""

import ast
import inspect
import operator
import re
import runpy

import pytest
import torch

import dtmp_torch as dtmp
from tests.helpers import ROOT, encode

PAGES = {page.name: page.read_text("utf-8") for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]}


@pytest.mark.parametrize("page", sorted(name for name, text in PAGES.items() if "import dtmp_torch as" in text))
@pytest.mark.slow
def test_examples_run(page, scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    encode("clip.avi", (scene[0][:23] * 255).round().byte().numpy())
    blur = torch.full((1, 1, 3, 3), 1 / 9)
    torch.save({"dncnn.0.weight": blur, "dncnn.2.weight": blur}, "net.pth")
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(example, names)
    frames, video = names["result"].frames, names["video"]
    assert dtmp.psnr(frames, video if frames.shape == video.shape else video[-1]) > 25


def test_the_table_of_settings_is_that_of_the_code():
    assert PAGES["settings.md"].strip() == runpy.run_path(str(ROOT / "docs/make_settings.py"))["page"]()


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            path = (ROOT if (ROOT / page).exists() else ROOT / "docs") / (target or page)
            assert path.exists(), f"{page} links to {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings]


def test_the_signatures_name_real_arguments():
    listed = re.search(r"```text\n(.*?)```", PAGES["api.md"], re.DOTALL)[1]
    for name, arguments in re.findall(r"^([\w.]+)\((.*)\)", listed, re.MULTILINE):
        real = inspect.signature(operator.attrgetter(name)(dtmp)).parameters
        positional = re.findall(r"(?:^|, )(\w+)", arguments.partition("*")[0])
        assert [each for each in real if each != "self"][: len(positional)] == positional, name
        for argument, default in re.findall(r"(?:^|, )\**(\w+)(?:=([^,]+))?", arguments):
            assert argument in real, name
            assert not default or real[argument].default == ast.literal_eval(default), name


@pytest.mark.slow
def test_the_notebook_runs_and_shows_its_pictures(tmp_path):
    nbclient, nbformat, _ = map(pytest.importorskip, ("nbclient", "nbformat", "ipykernel"))
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=200)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 4
    assert not [output.text for output in outputs if output.get("name") == "stderr" and "Warning" in output.text]
