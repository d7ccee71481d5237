"""The compiled loops. Importing this package is light; numba comes with its modules."""

from snfp_core.kernel.cache import cache_folder

_MARKERS = {False: "complete", True: "complete-with-nests"}


def compiled(nests: bool = True) -> bool:
    """Whether this machine already holds the compiled loops."""
    folder = cache_folder()
    return folder is not None and (folder / _MARKERS[nests]).exists()


def compile_all(nests: bool = True) -> None:
    """Compile demand's loops, or load them from the cache, so that no timing and no worker pays for them later.

    Those for nests take half a minute, which a model without `nests` is spared.
    """
    from snfp_core.kernel import effects, lookups, loops, margins, nested_loops, online, responses
    from snfp_core.kernel.jit import compile_declared

    compile_declared([effects, margins, lookups, loops, online, responses] + [nested_loops] * nests)
    if (folder := cache_folder()) is not None and not compiled(nests):
        for marker in (_MARKERS[False], _MARKERS[nests]):
            (folder / marker).touch()


def compile_extras() -> None:
    """The loops of supply and micro moments, which are otherwise compiled when a model first needs them."""
    from snfp_core.kernel import markup_loops, pieces
    from snfp_core.kernel.jit import compile_declared

    compile_declared([markup_loops, pieces])
