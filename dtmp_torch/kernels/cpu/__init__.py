"""The C++ kernels in `src/`, and their bindings, which check each array before a call."""
