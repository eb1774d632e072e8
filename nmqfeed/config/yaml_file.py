"""YAML as people save it, with advice where it cannot be read."""

import re
from typing import Any

import yaml

from nmqfeed.config import quoting
from nmqfeed.config.errors import ConfigError

_GIVEN_TWICE = "is given twice"


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text for the settings to read: YAML's own guesses make 08 text and 10:30 the number 630."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        first = {key.value: key for key in reversed(keys)}
        if again := next((key for key in keys if first[key.value] is not key), None):
            raise yaml.MarkedYAMLError(problem=f"{again.value} {_GIVEN_TWICE}", problem_mark=again.start_mark)
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}


def decode(raw: bytes) -> str:
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16", errors="replace")
    # Bytes of another encoding do no harm in a comment; in a value, `parse` refuses them.
    return raw.decode("utf-8-sig", errors="replace").rstrip("\x1a")


def _explain_syntax(error: yaml.MarkedYAMLError, text: str) -> str:
    index = error.problem_mark.line if error.problem_mark else 0
    problem = str(error.problem)
    line = "".join(text.splitlines()[index : index + 1])  # the fault may lie just past the last line
    if line.startswith("```"):
        problem = "``` is Markdown, not YAML: remove this line"
    elif "'\\t'" in problem:
        problem = "a tab: YAML is indented with blanks"
    elif not problem.endswith(_GIVEN_TWICE):
        problem = quoting.advice_for_line(line) or problem
    return f"line {index + 1}: {problem}"


def parse(text: str) -> Any:
    # YAML trips over a no-break space pasted from a web page, and over a tab at the end of a line.
    text = re.sub(r"(?m)(?<![ \t])[ \t]++(?=\r?$)", "", text.replace("\xa0", " "))
    try:
        documents = [document for document in yaml.load_all(text, _Loader) if document is not None]
        if "\ufffd" in text and any(
            "\ufffd" in token.value for token in yaml.scan(text) if isinstance(token, yaml.ScalarToken)
        ):
            raise ConfigError("a value is not valid UTF-8: save the file as UTF-8")
    except yaml.MarkedYAMLError as error:
        raise ConfigError(_explain_syntax(error, text)) from None
    except (yaml.YAMLError, RecursionError) as error:
        raise ConfigError(f"not YAML in UTF-8: {str(error).splitlines()[0]}") from None
    if len(documents) > 1:
        raise ConfigError("the file holds several YAML documents: remove the `---` between them")
    return documents[0] if documents else {}
