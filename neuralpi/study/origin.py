"""`[origin]`: where a study's values come from."""

from pydantic import Field

from neuralpi.study.fields import Section


class SourceFile(Section):
    """A file that values of the study were taken from."""

    name: str
    """Its name, without its folder."""
    sha256: str
    """The SHA-256 of its bytes when it was read."""


class Override(Section):
    """A key that `--set` or `overrides` changed."""

    key: str
    """The dotted key."""
    before: str
    """The value that it had, in short; empty if the key was left out."""
    after: str
    """The value that it got, likewise."""


class Origin(Section):
    """What the report says of where the study comes from. neuralpi fills it in."""

    assumptions: list[str] = Field(default_factory=list)
    """What an import assumed or left out. Add your own, and the report lists them too."""
    files: list[SourceFile] = Field(default_factory=list)
    """The study's first file, its tables, and the files of an import."""
    overrides: list[Override] = Field(default_factory=list)
    """The keys that have other values than that first file gives them."""

    def __eq__(self, other: object) -> bool:
        """Two studies are equal if they mean the same, wherever they come from."""
        return isinstance(other, Origin)

    def __hash__(self) -> int:
        return 0
