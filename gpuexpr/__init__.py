"""Statistics of expression and ChIP data, written once for NumPy and CuPy.

The public names are listed in ``__init__.pyi``, and in `gpuexpr.io`, `gpuexpr.plot` and
`gpuexpr.sklearn`. All other modules are internal. Names are imported on first use, so that
``import gpuexpr`` stays quick.
"""

__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    # Even the loader waits for first use: until the command line's `main` begins, Ctrl-C prints a traceback.
    import inspect

    import lazy_loader

    find = lazy_loader.attach_stub(__name__, __file__)[0]

    def load(public: str) -> object:
        found = find(public)
        if "device" in (getattr(inspect.unwrap(found), "__kwdefaults__", None) or ()):
            from gpuexpr.backend.fallback import with_fallback
            from gpuexpr.table.workloads import weighed

            found = globals()[public] = with_fallback(weighed(found))
        return found

    # A star import must not need scikit-learn, nor hide the standard library's `io`.
    exported = [public for public in __dir__() if public not in ("io", "plot", "sklearn")]
    globals().update(__getattr__=load, __all__=exported)
    return exported if name == "__all__" else load(name)


def __dir__() -> list[str]:
    import lazy_loader

    return list(lazy_loader.attach_stub(__name__, __file__)[2])
