"""Sessions of many cells, written in Python or as a YAML script."""

from station.scripting.prompts import Prompter, Question, SessionEnded
from station.scripting.script import Script, load_script
from station.scripting.script_run import ScriptRun
from station.scripting.session import Session

__all__ = ["Prompter", "Question", "Script", "ScriptRun", "Session", "SessionEnded", "load_script"]
