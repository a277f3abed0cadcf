import string

import pytest
from PIL import Image, ImageDraw, ImageFont

from hoptorch.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that has 26 letters in letters/, and give what it printed.

    That is standard error for a failure. After a success, standard error is in ``run.said``.
    """
    monkeypatch.chdir(tmp_path)
    (tmp_path / "letters").mkdir()
    for letter in string.ascii_uppercase:
        image = Image.new("L", (24, 28), 255)
        ImageDraw.Draw(image).text(
            (12, 14), letter, 0, ImageFont.load_default(24), anchor="mm", stroke_width=1
        )
        image.save(f"letters/{letter}.png")

    def run(line, status=0):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        run.said = printed.err
        return printed.out if status == 0 else printed.err

    return run
