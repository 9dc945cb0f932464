"""The keys of a study that shape its controller, and a checkpoint's record of them."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from neuralpi.runs.layout import CHECKPOINT
from neuralpi.study.identity import Key, changed_keys, digests, keys_of
from neuralpi.study.schema import Study, native_plant


def what_shapes_the_controller(study: Study) -> dict[str, Any]:
    tables = ["controller", "cost"] + ["plant"] * bool(native_plant(study))
    keys: dict[str, Any] = {}
    if study.controller.needs_training:
        tables += ["scenarios", "conditions", "training"]
        keys |= {"seed": study.seed, "events": study.events, "cases": study.cases}
        keys["requirements"] = study.requirements
    for table in tables:
        keys |= {f"{table}.{key}": value for key, value in getattr(study, table)}
    return keys


def reshaping_keys(before: Study, after: Study) -> list[str]:
    """The keys that differ, of those that shape the controller of either study."""
    changed = changed_keys(digests(keys_of(before)), _shaping_keys(after, before, after))
    # Release 0.1.0 stored its default for a study that left the key out.
    is_old_default = (before.training.episodes, after.training.episodes) == (600, None)
    return [key for key in changed if not (is_old_default and key == "training.episodes")]


def labelling_checkpoints(study: Study) -> AbstractContextManager[None]:
    from neuralpi.runs.checkpoint import made_by

    return made_by(digests(_shaping_keys(study, study)))


def relabelled_key(folder: Path, study: Study) -> str | None:
    """A key that the folder's checkpoint was made with another value of."""
    from neuralpi.runs.checkpoint import recorded_keys

    recorded = recorded_keys(folder / CHECKPOINT) if (folder / CHECKPOINT).is_file() else None
    if recorded is None:
        return None
    keys = {name: key for name, key in keys_of(study).items() if name in recorded}
    return next(iter(changed_keys(recorded, keys | _shaping_keys(study, study))), None)


def _shaping_keys(study: Study, *shaped: Study) -> dict[str, Key]:
    tables = tuple({f"{key}." for one in shaped for key in what_shapes_the_controller(one)})
    return {name: key for name, key in keys_of(study).items() if f"{name}.".startswith(tables)}
