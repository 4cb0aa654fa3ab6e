"""`dtmp check-gpu`: does a GPU give the CPU's results, and how fast?"""
