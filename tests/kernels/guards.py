"""Triton's interpreter, made as strict as a device: it checks each load and store against the tensor that it is for."""

import contextlib
import dataclasses
from unittest import mock

import numpy as np
import torch
from triton.runtime import interpreter

from dtmp_torch.kernels.gpu import launching

MARGIN = 2**20  # entries on either side of a tensor, so that a stray address lies in no other


class Guard:
    """The tensors of one launch, each alone in a wide buffer."""

    def __init__(self, tensors):
        self.tensors = [x.new_empty(x.numel() + 2 * MARGIN)[MARGIN:-MARGIN].copy_(x.flatten()) for x in tensors]
        self.writes = [np.zeros(x.numel(), np.int32) for x in tensors]
        self.read = set()

    def locate(self, pointers, mask):
        """Which tensor some lanes touch, and at which entries."""
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape)].astype(np.int64)
        for k, x in enumerate(self.tensors if addresses.size else ()):
            if x.data_ptr() <= addresses.min() and addresses.max() < x.data_ptr() + x.numel() * x.element_size():
                assert pointers.get_element_ty().primitive_bitwidth == 8 * x.element_size(), "a tensor of another type"
                return k, (addresses - x.data_ptr()) // x.element_size()
        assert not addresses.size, "an address is outside its tensor"
        return None, addresses

    def check(self):
        for k, writes in enumerate(self.writes):
            assert not (writes.any() and k in self.read), f"argument {k} is both read and written"
            assert writes.max() <= 1, f"argument {k} has two writers"
            assert writes.min() == writes.max(), f"a part of argument {k} is left unwritten"


@contextlib.contextmanager
def guarded():
    """Gives the names of the kernels that have run."""
    builder, find, guards, names = interpreter.interpreter_builder, launching.find, [], []
    load, store = builder.create_masked_load, builder.create_masked_store

    def checked_load(pointers, mask, other, *rest):
        assert other is not None or mask.data.all(), "a masked load has no `other`"
        guards[-1].read.add(guards[-1].locate(pointers, mask)[0])
        return load(pointers, mask, other, *rest)

    def checked_store(pointers, value, mask, *rest):
        k, entries = guards[-1].locate(pointers, mask)
        if k is not None:
            np.add.at(guards[-1].writes[k], entries, 1)
        return store(pointers, value, mask, *rest)

    class Guarded:
        def __init__(self, name):
            self.name = name

        def __getitem__(self, grid):
            def run(*arguments, **options):
                given = [x for x in arguments if torch.is_tensor(x)]
                guards[:] = [guard := Guard(given)]
                find(self.name)[grid](*guard.tensors, *arguments[len(given) :], **options)
                guard.check()
                for x, copy, writes in zip(given, guard.tensors, guard.writes, strict=True):
                    if writes.any():
                        x.copy_(copy)
                names.append(self.name)

            return run

    options = dataclasses.replace(builder.options, sanitize_overflow=False)  # it doubles the time, and tells nothing
    with (
        mock.patch.multiple(
            builder, create_masked_load=checked_load, create_masked_store=checked_store, options=options
        ),
        mock.patch.object(launching, "find", Guarded),
    ):
        yield names
