"""Pass each subcommand's arguments to the library, and print what comes back."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..errors import InputError
from ..io.atomic import check_outputs
from ..io.fitsfile import split_hdu
from ..io.text import read_text
from ..pipeline import detect_file, file_stem
from ..pipeline.loading import PER_FILE, options_for_files
from ..pipeline.options import Options
from ..pipeline.outputs import check_not_inputs
from ..pipeline.summary import summarize, titled

_told: set[str] = set()  # the warnings of this run


def run(command: str, arguments: dict[str, Any]) -> int:
    """Run a subcommand, with one line for each warning and for a refusal."""
    arguments.setdefault("progress_bar", sys.stderr.isatty())
    with _plain_warnings():
        for flag in dict.fromkeys(arguments.pop("repeated", ())):
            _say("warning", f"{flag} was given more than once; the last is used.")
        if len(arguments.get("conversion", ())) == 1:
            (arguments["conversion"],) = arguments["conversion"]
        try:
            return _COMMANDS[command](**arguments) or 0
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            _say("error", error)
        except MemoryError:
            _say("error", "There is not enough memory. Use a smaller --size or a larger --bin.")
    return 1


def _detect(
    paths: list[str], command_line: str, output: str = "", overwrite: bool = False, **options: Any
) -> None:
    output, bar = output or f"ks2d-{file_stem(paths[0])}", options.pop("progress_bar")
    each = _checked(paths, options)
    check_outputs(output, names := each[0].outputs(), overwrite=overwrite)
    check_not_inputs(output, names, [*paths, *(file for own in each for file in own.files())])
    detection = detect_file(paths, progress_bar=bar, **options)
    names = detection.write(output, overwrite=overwrite, command=command_line)
    print(summarize(detection.table, _told))
    _wrote(output, names)


def _checked(paths: list[str], options: dict[str, Any]) -> list[Options]:
    """Return each file's options. Of those that one file was given twice, keep the last."""
    for path in paths:
        split_hdu(path)
    for name in PER_FILE:
        # One event list may have a map for each band.
        if name in options and 1 in (len(paths) + (name == "exposure"), len(options[name])):
            *others, options[name] = options[name]
            if others:
                flag = f"--{name.replace('_', '-')}"
                _say("warning", f"{flag} was given more than once for one file; the last is used.")
    return options_for_files(options, len(paths))


def _inject(
    paths: list[str],
    output: str = "",
    overwrite: bool = False,
    scheduler: str | None = None,
    **options: Any,
) -> None:
    from .. import injection

    output = output or f"ks2d-{file_stem(paths[0])}-inject"
    own = {
        name: options.pop(name)
        for name in ("counts", "rounds", "workers", "progress_bar")
        if name in options
    }
    _checked(paths, options)
    check_outputs(output, injection.OUTPUTS, overwrite=overwrite)
    result = injection.inject_file(paths, client=scheduler, **own, **options)
    names = result.write(output, overwrite=overwrite)
    print(titled(result.completeness))
    _wrote(output, names)


def _demo(output: str = "ks2d-demo", **options: Any) -> None:
    from ..pipeline import demo

    print(demo.run_demo(output, **options))
    _wrote(output, demo.OUTPUTS)
    print(
        f"Try: ks2d compare {Path(output, demo.IMAGE)} --fwhm 16 --truth {Path(output, demo.TRUTH)}"
    )


def _compare(path: str, output: str = "", overwrite: bool = False, **options: Any) -> None:
    from ..pipeline import comparison as file_comparison

    output = output or f"ks2d-{file_stem(path)}-compare"
    split_hdu(path)
    check_outputs(output, file_comparison.OUTPUTS, overwrite=overwrite)
    comparison = file_comparison.compare_file(path, **options)
    file_comparison.write_comparison(comparison, output, overwrite=overwrite)
    print(file_comparison.describe_comparison(comparison))
    _wrote(output, file_comparison.OUTPUTS)


def _batch(
    paths: list[str], output: str = "ks2d-batch", scheduler: str | None = None, **options: Any
) -> int:
    from .. import batch

    files = [file for path in paths for file in _listed(path)]
    result = batch.detect_files(files, output, client=scheduler, **options)
    for row in result.fields:
        if row["message"]:
            _say("error" if row["status"] == "failed" else "warning", row["file"], row["message"])
    done, reused, failed = (sum(result.fields["status"] == s) for s in ("done", "reused", "failed"))
    print(f"{len(result.table)} sources. Files: {done} done, {reused} reused, {failed} failed.")
    _wrote(output, result.table.meta["outputs"])
    return int(failed > 0)


def _reproduce(output: str = "ks2d-reproduce", **options: Any) -> None:
    from ..reproduce import report

    print(*map(titled, report.reproduce(output, **options).values()), sep="\n\n")
    _wrote(output, report.OUTPUTS)


_COMMANDS: dict[str, Any] = {
    "detect": _detect,
    "inject": _inject,
    "demo": _demo,
    "compare": _compare,
    "batch": _batch,
    "reproduce": _reproduce,
}


def _listed(path: str) -> list[str]:
    if not path.startswith("@") or Path(path).exists():
        return [path]
    lines = (line.strip() for line in read_text(split_hdu(path[1:])[0]).splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def _wrote(directory: str, names: Iterable[str]) -> None:
    shown = dict.fromkeys(name[: name.find("/") + 1] or name for name in names)
    print(f"\nWritten to {directory}: {', '.join(shown)}")


def _say(kind: str, *parts: object) -> None:
    line = ": ".join(["ks2d", kind, *(" ".join(str(part).split()) for part in parts)])
    tqdm.write(line, file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    _told.clear()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        # What one library deprecates in another is nothing that the user can act on.
        if str(message) not in _told and not isinstance(message, DeprecationWarning):
            _told.add(str(message))
            _say("warning", message)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
