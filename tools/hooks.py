"""MkDocs hooks, which add the notebooks and the generated reference to the site."""

import re
import shutil
import sys
from pathlib import Path

from mkdocs.structure.files import File
from mkdocs.utils import get_relative_url

sys.path.insert(0, str(Path(__file__).parents[1]))

from tools.api_pages import api_index, api_pages
from tools.command_page import command_reference
from tools.notebook_pages import notebook_page
from tools.refresh import NOTEBOOKS

GENERATED = {"reference/api.md": api_index, "reference/command.md": command_reference}


class Notebook(File):
    def is_documentation_page(self):
        return True


def on_config(config):
    reference = next(part["Reference"] for part in config.nav if "Reference" in part)
    python = next(part["Python"] for part in reference if "Python" in part)
    python[1:] = api_pages()


def on_files(files, config):
    for uri, text in api_pages().items():
        files.append(File.generated(config, uri, content=text))
    for path in NOTEBOOKS:
        uri = f"tutorials/{path.name}"
        text, pictures = notebook_page(uri, path.read_text(encoding="utf-8"))
        files.append(Notebook.generated(config, uri, content=text))
        for picture_uri, picture in pictures.items():
            files.append(File.generated(config, picture_uri, content=picture))


def on_page_markdown(markdown, page, **_):
    # Links are written for the repository, where the notebooks are beside docs/ and not in it.
    markdown = markdown.replace("../notebooks/", "tutorials/").replace("](../docs/", "](../")
    if generate := GENERATED.get(page.file.src_uri):
        return markdown.replace("<!-- generated -->", generate())
    samples = sorted(set(re.findall(r"docs/(\w+\.csv)", markdown)))
    if samples and page.file.src_uri.startswith("how-to/"):
        links = " and ".join(f"[{name}]({get_relative_url(name, page.url)})" for name in samples)
        return (
            f"{markdown}\n\n---\n\nTo run the examples, download {links} to a folder named `docs`."
        )
    return markdown


def on_post_build(config):
    for path in NOTEBOOKS:
        shutil.copy(path, Path(config.site_dir, "tutorials"))
