"""reform-pl COMMAND key=value ...: the same as python -m reform_pl.COMMAND, with tab completion."""

import os
import runpy
import sys

from reform_pl.utils.errors import did_you_mean

COMMANDS = ("train", "evaluate", "export", "serve", "inspect", "compare", "report", "collect", "toy", "bench")
_USAGE = f"""usage: reform-pl [COMMAND] key=value ...

COMMAND is one of {", ".join(COMMANDS)}. The default is train.
reform-pl COMMAND --help lists its settings. For tab completion in bash: eval "$(reform-pl -sc install=bash)\""""


def main() -> None:
    is_completing = sys.argv[1:2] == ["-sc"] and sys.argv[-1].startswith("query=")
    words = os.environ["COMP_LINE"].split(" ") if is_completing else sys.argv
    first = words[1] if len(words) > 1 else "--help"
    if first in COMMANDS and not (is_completing and len(words) == 2):
        del words[1]
    elif is_completing:
        print(*(name for name in COMMANDS if len(words) == 2 and name.startswith(first)))
    elif first in ("-h", "--help"):
        return print(_USAGE)
    elif first.isidentifier():
        sys.exit(f"Error: {first} is not a command.{did_you_mean(first, COMMANDS)}\n{_USAGE}")
    if is_completing:
        os.environ["COMP_LINE"] = " ".join(words)  # Hydra completes what follows the program's name.
    runpy.run_module(f"reform_pl.{first if first in COMMANDS else 'train'}", run_name="__main__")


if __name__ == "__main__":
    main()
