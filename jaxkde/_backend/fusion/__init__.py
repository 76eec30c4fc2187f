"""An accelerator's form of a sum over pairs, in which no pair is ever stored.

A GPU's compiler keeps the pairs in registers only along a chain of elementwise operations that ends
in one reduction. It writes them to memory where they cross a conditional, a loop or a matrix
product, and where a costly array has two readers, as the maximum and the sum of a log-sum-exp are.

So the traced program of a sum is rearranged, once it has been differentiated and batched. A formula
is then written once for all platforms, and its derivatives need no rules of their own.

- `inlining.py` flattens the program into elementwise operations and reductions.
- `scheduling.py` groups the reductions into passes over the pairs.
- `formulas.py` holds what a pass computes for one pair, and finds common factors.
- `passes.py` makes each pass one `lax.reduce`, which computes its pairs anew.
- `loading.py` gives a pass the arrays that it reads.

A program that has no such form raises `CannotFuse`, and runs in small blocks that are stored.
"""
