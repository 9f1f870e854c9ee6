"""Reading saved results."""

from pathlib import Path

from jaxreflect.core.types import FilePath
from jaxreflect.ergodic.result import Averages
from jaxreflect.sampling import resume
from jaxreflect.sampling.result import Samples
from jaxreflect.storage import archive

_COUNTS = ("accepted", "capped", "divergent", "nonfinite", "failed")


def _fault(samples: Samples) -> str | None:
    """Say what loaded draws lack, or how their arrays disagree."""
    missing = [f"counts:{name}" for name in _COUNTS if name not in samples.counts]
    missing += [f"resume:{x}" for x in resume.lacking(samples._resume, samples.method, "drawn")]
    if missing:
        return f"it lacks {missing[0]!r}"
    shape = samples._points.shape
    if len(shape) < 3 or len(samples._names.labels(shape[-1])) != shape[-1]:
        return f"'draws' has shape {shape}, which does not fit its parameters"
    fields = ("logdensity", "acceptance", "energy", "diverging")
    leading = {name: (getattr(samples, name).shape, shape[:-1]) for name in fields}
    leading |= {f"counts:{name}": (x.shape, shape[:-2]) for name, x in samples.counts.items()}
    leading["resume:position"] = (samples._resume["position"].shape[:-1], shape[:-2])
    for name, (found, wanted) in leading.items():
        if found != wanted:
            return f"{name!r} does not fit 'draws', which has shape {shape}"
    return None


def load(path: FilePath) -> Samples | Averages:
    """Return the `Samples` or `Averages` that `save` wrote to a file.

    Raises:
        StorageError: If the file is missing, damaged, or from a newer release.
    """
    path = Path(path).expanduser()
    header, arrays = archive.read(path, "samples", "averages")
    try:
        result = (Samples if header["kind"] == "samples" else Averages)._load(header, arrays)
    except KeyError as error:
        raise archive.damaged(path, f"it lacks {error}") from error
    except (TypeError, ValueError, AttributeError) as error:
        raise archive.damaged(path, "its header does not describe its arrays") from error
    if isinstance(result, Samples) and (fault := _fault(result)):
        raise archive.damaged(path, fault)
    return result
