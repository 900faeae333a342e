"""``python FOLDER FILE`` exits with 0 if every claim is proved, 10 if one is not, and 9 if it cannot read FILE."""

import importlib
import os
import sys

if __name__ == "__main__":
    parent, name = os.path.split(os.path.dirname(os.path.abspath(__file__)))
    sys.path[0] = sys.path[0] if __package__ else parent
    checker = importlib.import_module(__package__ or name)
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        proof = checker.check(sys.argv[1])
    except checker.UnreadableError as error:
        print(error, file=sys.stderr)
        sys.exit(9)
    print(str(proof).encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding))
    sys.exit(0 if proof.holds else 10)
