"""The kernels. Each takes its inputs, then its outputs, then its numbers.

Triton's interpreter forgives what a device does not, so they keep these rules, which tests/kernels/guards.py enforces
where it can. No kernel reads what it writes, and each output has one writer. A masked load names its `other`. A
picture's offset is taken in 64 bits. `//` and `%` see no negative number that counts. Products are "ieee".
"""
