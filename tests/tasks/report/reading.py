"""Read a page's text without a browser."""

import re
from html import unescape


def html_of(directory):
    return (directory / "report.html").read_text(encoding="utf-8")


def section(directory, name):
    return words_of(html_of(directory), name)


def words_of(html, name):
    """A section's words, without its charts. Cells and blocks are set apart by one space."""
    markup = re.search(rf'<section id="{name}">(.*?)</section>', html, re.DOTALL)[1]
    markup = re.sub(r"<svg.*?</svg>|</(td|th|li|p|dt|dd)>", " ", markup, flags=re.DOTALL)
    return " ".join(unescape(re.sub(r"<[^>]+>", "", markup)).split())
