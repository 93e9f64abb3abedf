"""A user's web page, and the function that works it."""

import ast
import re
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import quote

from pydantic import Field, model_validator

from testbed.errors import nearest
from testbed.inputs.document import Key
from testbed.inputs.fields import MisfitError, Section, time, written
from testbed.scenario.plugins import parsed_file

# That of the server's host, on which the pages' folders are served.
PAGE_PORT = 18080
MAX_ADDRESS = 8000
_IS_ADDRESS = re.compile(r"[^?#]*://|\$|www\.|[\w.-]+:[0-9]+(/|$)")


class Page(Section):
    """A web page. `site/index.html?src=$url` will do, or an address."""

    short_for = "address"
    address: str | None = written(None, description="It begins with http:// or https://.")
    file: str | None = written(None, description="Or a file, which is served with its folder across the link.")
    query: str = written("", description="What follows the file's name, from the ? or # on.")

    @model_validator(mode="after")
    def _is_somewhere(self) -> Self:
        if bool(self.address) == bool(self.file):
            raise MisfitError((), "a page needs either an address or a file", "write site/index.html?src=$url")
        if self.address and not re.match(r"(?i)https?://[^/\s]|\$", self.address):
            raise MisfitError(
                (), "a page's address begins with http:// or https://", "add that; for a file, give its path"
            )
        if len(self.text) > MAX_ADDRESS:
            raise MisfitError((), f"the address has more than {MAX_ADDRESS} characters", "shorten it")
        return self

    @property
    def text(self) -> str:
        """Its address, with variables that are yet to be filled in."""
        return self.address or f"http://$server:{PAGE_PORT}/{quote(Path(self.file or '').name)}{self.query}"


class Script(Section):
    """A function of your own, which is given Playwright's page. `mine.py:name` will do."""

    short_for = "file"
    file: str = Field(description="A Python file.")
    function: str = ""
    timeout_s: Annotated[float, time("100ms", "100s")] = written(
        "10s", alias="timeout", description="How long it may go on after the run's end."
    )


def spell_out(data: Any) -> None:
    """Turn each `page` and `script` into a mapping, so that their files are paths like any other."""
    clients = data.get("clients")
    ends = data.get("server"), *(clients if isinstance(clients, list) else ())
    for end in (end for end in ends if isinstance(end, dict)):
        if isinstance(page := end.get("page"), str) and not _IS_ADDRESS.match(page):
            file = re.split("[?#]", page)[0]
            end["page"] = {"file": file, "query": page[len(file) :]}
        if isinstance(script := end.get("script"), str):
            file, _, function = map(str.strip, script.rpartition(":") if ":" in script else (script, "", ""))
            end["script"] = {"file": file, "function": function}


def check_files(key: Key, page: Page | None, script: Script | None) -> None:
    if page and page.file and not Path(page.file).is_file():
        raise MisfitError((*key, "page"), "this is not a file", "name the page in it, such as site/index.html")
    if script:
        tree = parsed_file((*key, "script"), script.file)
        functions = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
        if not script.function:
            raise MisfitError((*key, "script"), "this names no function", f"write {Path(script.file).name}:name")
        if script.function not in functions:
            mend = nearest(script.function, functions) if functions else "write def name(page), without async"
            cause = f"{Path(script.file).name} defines no function '{script.function}'"
            raise MisfitError((*key, "script"), cause, mend)
