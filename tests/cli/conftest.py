import pytest

from dtmp_torch.cli import main
from tests.helpers import encode


@pytest.fixture
def dtmp_command(tmp_path, monkeypatch, capsys, scene):
    """Runs `dtmp` in a folder that holds clip.avi, and gives its status and what it printed."""
    monkeypatch.chdir(tmp_path)
    encode(tmp_path / "clip.avi", (scene[0] * 255).round().byte().numpy())

    def run(line):
        status = main(line.split())
        printed = capsys.readouterr()
        return status, printed.err if status else printed.out

    return run
