"""Finds the package's guards as its modules are imported, and gives each a switch that takes it out.

A guard is any of these:

- a ``raise``;
- a statement under an ``if`` that says no: a note of a problem, a ``continue``, a view's early answer, or the
  ``return`` of nothing, of something empty, or of a predicate's ``True`` or ``False``;
- one of the conditions that are joined by ``or`` in front of either, or by ``and`` under a ``not``;
- one of the conditions that are joined in the ``return`` of a predicate, or in a name such as ``is_recent``;
- the call of a check, such as ``_check_origin(...)``. To take it out is to go on although it has raised.

A guard *fires* when it is the one that says no. Only a test in which it fires can notice that it is missing.
"""

import ast
import builtins
import re
import sys
from collections import Counter
from contextlib import contextmanager
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path

CHECK = re.compile(r"_?(check|verify|validate|require|refuse|enforce|limit|authenticate|fail|raise|confirm_by)")
COMPLAINT = re.compile(r"add_error|add_fault|_on_fault|_add_problems|problems\.append")
REFUSING_ANSWER = re.compile(r"\w*(refus|Forbidden|_error_|Error\()")
# These checks do their work without raising, so we take the whole call out.
QUIET_CHECK = re.compile(
    r"(user_permissions\.)?limit\(user|draft\.require|cookie_jar\.enforce|_limit_wait"
    r"|self\._check_(ids_differ|subject|not_relinked)"
)
EMPTY = re.compile(r"''|\[\]|\{\}|\(\)|set\(\)|_NO_\w+|.*\.none\(\)")
NAMED_CONDITION = re.compile(r"(is|are|has|may|was|needs)_\w+")
FINDS_PROBLEMS = re.compile(r"problem|fault|reason")

# The name and the line of each guard. A guard's number is its place in this list.
found = []


class Switches:
    """What the rewritten code calls. ``removed`` is the number of the guard that is taken out."""

    def __init__(self):
        self.removed = None
        self.fired = set()

    def fires(self, number):
        self.fired.add(number)
        return number != self.removed

    @contextmanager
    def around_check(self, number):
        try:
            yield
        except Exception:
            if self.fires(number):
                raise


switches = Switches()


def is_constant(node, *values):
    return isinstance(node, ast.Constant) and any(node.value is value for value in values)


def is_text(node):
    return isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and bool(node.value))


def called_name(statement):
    """Return the dotted name of the function if the statement is nothing but a call, and otherwise ""."""
    if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Call):
        return ast.unparse(statement.value.func)
    return ""


def returned_type(function):
    return ast.unparse(function.returns) if getattr(function, "returns", None) else ""


def is_refusing_answer(answer, function):
    text = ast.unparse(answer)
    if is_constant(answer, False, None) or EMPTY.fullmatch(text) or REFUSING_ANSWER.match(text):
        return True
    if is_constant(answer, True) or returned_type(function).startswith("HttpResponse"):
        return True
    return bool(FINDS_PROBLEMS.search(function.name) and is_text(answer))


def says_no(statement, function):
    """Return whether this statement, which is directly under an ``if``, is a refusal other than a ``raise``."""
    if isinstance(statement, ast.Return) and statement.value is not None:
        return is_refusing_answer(statement.value, function)
    if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Yield):
        return statement.value.value is not None
    return isinstance(statement, ast.Continue) or bool(COMPLAINT.search(called_name(statement)))


def is_check(statement):
    return bool(CHECK.match(called_name(statement).rpartition(".")[2]))


def is_joined_by(operator, node):
    return isinstance(node, ast.BoolOp) and isinstance(node.op, operator)


class Rewriter(ast.NodeTransformer):
    """Puts the switches into one module."""

    def __init__(self, path):
        self.path = path
        self.scopes = []
        self.conditions = []
        self.times_named = Counter()

    def switch(self, method, node, description):
        """Note a guard, and return the call of its switch. Its name has no line number, so that it outlasts edits."""
        name = f"{self.path} {'.'.join(scope.name for scope in self.scopes)}: {description[:110].strip()}"
        self.times_named[name] += 1
        if self.times_named[name] > 1:
            name += f" ({self.times_named[name]})"
        found.append((name, node.lineno))
        call = ast.parse(f"_switches_.{method}({len(found) - 1})", mode="eval").body
        for part in ast.walk(call):
            ast.copy_location(part, node)
        return call

    def switched(self, statement):
        """Return a statement that runs this one unless its guard is taken out."""
        description = ast.unparse(statement)
        if self.conditions and self.conditions[-1]:
            description = f"if {self.conditions[-1][:70]}: {description}"
        return ast.copy_location(ast.If(self.switch("fires", statement, description), [statement], []), statement)

    def visit_scope(self, node):
        self.scopes.append(node)
        self.generic_visit(node)
        self.scopes.pop()
        return node

    visit_ClassDef = visit_FunctionDef = visit_AsyncFunctionDef = visit_scope

    def visit_If(self, node):
        if not self.scopes:
            return self.generic_visit(node)
        refusals = [statement for statement in node.body if says_no(statement, self.scopes[-1])]
        is_guard = refusals or isinstance(node.body[-1], ast.Raise) or is_check(node.body[-1])
        self.conditions.append(ast.unparse(node.test))
        if is_guard and is_joined_by(ast.Or, node.test):
            self.switch_each(node.test)
        elif is_guard and isinstance(node.test, ast.UnaryOp) and is_joined_by(ast.And, node.test.operand):
            self.switch_each(node.test.operand)
        node.body = [self.switched(each) if each in refusals else self.visit(each) for each in node.body]
        self.conditions[-1] = ""
        node.orelse = [self.visit(statement) for statement in node.orelse]
        self.conditions.pop()
        return node

    def switch_each(self, condition):
        """Give a switch to each part of the condition, if it has several."""
        if is_joined_by(ast.Or, condition):
            condition.values = [self.switched_alternative(value) for value in condition.values]
        elif is_joined_by(ast.And, condition):
            condition.values = [self.switched_requirement(value) for value in condition.values]

    def switched_alternative(self, value):
        return ast.BoolOp(ast.And(), [value, self.switch("fires", value, f"or {ast.unparse(value)}")])

    def switched_requirement(self, value):
        fires = self.switch("fires", value, f"and {ast.unparse(value)}")
        return ast.BoolOp(ast.Or(), [value, ast.UnaryOp(ast.Not(), fires)])

    def visit_Raise(self, node):
        if "NotImplementedError" in ast.unparse(node):
            return node
        return self.switched(node)

    def visit_Return(self, node):
        if returned_type(self.scopes[-1]) == "bool":
            self.switch_each(node.value)
        return node

    def visit_Assign(self, node):
        if self.scopes and NAMED_CONDITION.fullmatch(ast.unparse(node.targets[0])):
            self.switch_each(node.value)
        return node

    def visit_Expr(self, node):
        if QUIET_CHECK.match(ast.unparse(node)):
            return self.switched(node)
        if not self.scopes or not is_check(node):
            return node
        around = self.switch("around_check", node, ast.unparse(node))
        return ast.copy_location(ast.With([ast.withitem(around)], [node]), node)


class Loader(SourceFileLoader):
    def get_code(self, name):
        """Compile the rewritten source. No bytecode is read or written."""
        tree = ast.parse(Path(self.path).read_bytes())
        Rewriter(self.path.rpartition("handoff_rp/")[2]).visit(tree)
        return compile(ast.fix_missing_locations(tree), self.path, "exec", dont_inherit=True)


class Finder:
    def find_spec(self, name, path, target=None):
        if not name.startswith("handoff_rp.") or ".migrations" in name:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is not None and spec.origin is not None:
            spec.loader = Loader(name, spec.origin)
        return spec


def install():
    """Rewrite each of the package's modules that is imported from now on."""
    builtins._switches_ = switches
    sys.meta_path.insert(0, Finder())
