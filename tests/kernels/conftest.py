import os
from pathlib import Path
from unittest import mock

import pytest

from dtmp_torch.kernels.cpu import library

# `make sanitize` names its own builds here. Otherwise the installed ones that this processor runs are tested.
EXTRA = [Path(path) for path in os.environ.get("DTMP_TEST_LIBRARIES", "").split(os.pathsep) if path]


@pytest.fixture(params=EXTRA or library.supported(), ids=lambda value: getattr(value, "stem", value))
def compiled(request):
    """Has the package use one library for the length of a test."""
    if isinstance(request.param, Path):
        found = library.opened(request.param.stem, request.param)
    else:
        paths = library.paths(request.param)
        if not paths and not os.environ.get("DTMP_REQUIRE_KERNELS"):
            pytest.skip(f"the {request.param} kernels were not built")
        found = library.opened(request.param, paths[0])
    with mock.patch.object(library, "current", lambda: found):
        yield found
