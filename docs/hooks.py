"""Bring the examples and the contributors' page into the site, from outside this folder.

The pages link to them by their places in the repository, so that they also read as plain Markdown.
"""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    pages = {"CONTRIBUTING.md": (ROOT / "CONTRIBUTING.md").read_text().replace("](docs/", "](")}
    index = ["# Examples\n\nEach is a short script in `examples/`, which the tests run.\n"]
    for script in sorted((ROOT / "examples").glob("*.py")):
        code = script.read_text()
        pages[f"examples/{script.stem}.md"] = f"# {script.name}\n\n```python\n{code}```\n"
        purpose = ast.get_docstring(ast.parse(code)).partition("\n")[0]
        index.append(f"- [{script.name}]({script.stem}.md): {purpose}")
    for path, text in (pages | {"examples/index.md": "\n".join(index)}).items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples/\1.md)", markdown)
    markdown = markdown.replace("](../examples/)", "](examples/index.md)")
    return markdown.replace("](../CONTRIBUTING.md", "](CONTRIBUTING.md")
