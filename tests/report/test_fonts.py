import logging
import warnings

import pytest
from matplotlib import font_manager

from jbandit.report import save_figure
from jbandit.report.fonts import families_for


@pytest.fixture
def bundled_fonts_only(monkeypatch):
    fonts = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", fonts)


def test_a_letter_that_the_font_lacks_comes_from_another(bundled_fonts_only, result, tmp_path, caplog):
    """Of the fonts that come with Matplotlib, only STIX has this hiragana."""
    assert families_for("é") == ["sans-serif"] and families_for("の")[1].startswith("STIX")
    with warnings.catch_warnings(action="error"):
        save_figure(result(("の", "K0")), tmp_path / "a.png")
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_letters_that_no_font_has_give_one_message(bundled_fonts_only, result, tmp_path, caplog):
    with warnings.catch_warnings(action="error"):
        save_figure(result(("制御器", "K0")), tmp_path / "a.png")
    (message,) = caplog.messages
    assert "制 御 器" in message and "DejaVu Sans" in message
