"""Running the examples in a docstring."""

import doctest
import sys


def check_examples(documented):
    names = vars(sys.modules[documented.__module__]).copy()
    test = doctest.DocTestParser().get_doctest(documented.__doc__, names, documented.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
