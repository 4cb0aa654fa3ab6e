"""`dtmp bench`: any methods on whole videos, scored by the rules of CDnet 2014."""
