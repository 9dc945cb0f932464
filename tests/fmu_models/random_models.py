"""Seeded random models of the subset. Each quantity reads only earlier ones, so none chatters."""

import random

SHARED = """
type Warm = Real(start = 1.25);
connector Port Real level; flow Real through; end Port;
function clip
  input Real x; input Real limit = 0.8; output Real y = x;
algorithm
  if x > limit then y := limit; elseif x < -limit then y := -limit; end if;
end clip;
function weighted
  input Real v[:]; output Real total;
algorithm
  total := 0;
  for k in 1:size(v, 1) loop total := total / 2 + k * v[k]; end for;
end weighted;
block Lag
  parameter Real T = 1, k = 1; input Real u; output Real y(start = 0.3);
equation
  T * der(y) + y = k * u;
end Lag;
block Quick = Lag(T = 0.4, y(start = -0.6));
model Store
  Port p; parameter Real C = 1; Real level;
equation
  level = p.level; C * der(level) = p.through;
end Store;
model Link Port a, b; parameter Real R = 1;
equation
  a.through + b.through = 0; a.level - b.level = R * a.through;
end Link;
model Feed Port p; input Real rate; equation p.through = -rate; end Feed;
"""
FORMS = [
    *("({} + {})", "({} - {} - {})", "({} * {})", "(-{} * {})", "({} / (1.5 + sin({})) * {})"),
    *("(-tanh({})^2)", "tanh({})^3", "(1.2 + cos({}))^tanh({})", "2^(-abs({}))", "atan({})"),
    *("sin({})", "cos({})", "tan(tanh({}))", "sinh(sin({}))", "cosh(cos({}))", "exp(sin({}))"),
    *("asin(0.9 * sin({}))", "acos(0.9 * cos({}))", "atan2({}, 2 + sin({}))", "sqrt(1 + {}^2)"),
    *("log(2 + sin({}))", "log10(2 + cos({}))", "abs({})", "min({}, {})", "max({}, {})"),
    *("clip({})", "clip(limit = 0.3, x = {})", "weighted({{{}, {}, {}}})", "max({{{}, {}, {}}})"),
    *("sum({{{}, {}}} .* {{{}, {}}})", "({{{}, {}}} * [1, 0.5; -0.25, {}] * {{0.5, {}}})"),
    *("sum({} / i for i in 1:2:5)", "product({{{}, {}}})", "(1 / 2 * {})"),
    "(linspace(-1, 2, 3) * cat(1, {{0.5}}, fill({}, 2)))",  # OpenModelica holds its ends constant
    "(transpose([{}, {}]) * {{1}} * (diagonal({{0.5, {}}}) * ones(2)))",
    *("sign({} - 0.0137)", "floor({} + 0.0137)", "ceil({} - 0.0137)", "mod({} + 0.0137, 0.71)"),
    *("rem({} + 0.0137, -0.71)", "div({} + 0.0137, 0.71)", "mod({} + 0.0137, -0.71)"),
    "(if {} > {} + 0.0137 then {} else {})",
    "(if {} < 0.217 and not {} >= 0.613 then {} elseif {} > 0.473 or {} <= -0.319 then 1 else {})",
    "noEvent(if {} > 0.113 then {} else {})",
]


class RandomModel:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.name = f"M{seed}"
        self.declared, self.equations, self.initial = [], [], []
        self.parameters, self.known = [], ["time"]
        for k in range(3):
            value = self.expression(self.parameters, 1 if self.parameters else 0)
            self.declared.append(f"parameter Real p{k} = {value};")
            self.parameters.append(f"p{k}")
        self.known += self.parameters
        kinds = [self.state, self.alias, self.implicit, self.array, self.branches, self.blocks]
        for k in range(5):
            self.known.append(self.random.choice([*kinds, self.network])(f"v{k}"))

    def text(self):
        self.random.shuffle(self.equations)
        self.random.shuffle(self.declared)
        lines = [*self.declared, "initial equation", *self.initial, "equation", *self.equations]
        change = self.random.choice(["", f"(p0 = {self.number()})"])
        return "\n".join(
            [
                f"model Base{self.name}",
                *lines,
                f"end Base{self.name};",
                f"model {self.name} extends Base{self.name}{change}; end {self.name};",
            ]
        )

    def number(self):
        return f"({self.random.uniform(-1.5, 1.5):.4f})"

    def positive(self):
        return f"{self.random.uniform(0.5, 2):.3f}"

    def expression(self, names=None, depth=2):
        names = self.known if names is None else names
        if depth == 0:
            is_name = names and self.random.random() < 0.8
            return self.random.choice(names[-4:] + names) if is_name else self.number()
        form = self.random.choice(FORMS)
        parts = [self.expression(names, self.random.randrange(depth)) for _ in range(6)]
        return f"({form.format(*parts)})"

    def drive(self):
        return f"tanh({self.expression()})"

    def start(self):
        return self.random.choice([self.number(), self.expression(self.parameters, 1)])

    def state(self, x):
        kind = self.random.choice(["Real", "Warm"])
        attributes = self.random.choice(["", "(start = {})", "(start = {}, fixed = true)"])
        drive, choice = self.drive(), self.random.random()
        if not attributes and choice < 0.3:
            self.initial.append(f"2 * {x} = {self.start()};")
        elif not attributes and choice < 0.6:  # of no other state, or tools may solve for that one
            drive = self.expression([*self.parameters, "time"])
            self.initial.append(f"der({x}) = 0;")
        self.declared.append(f"{kind} {x}{attributes.format(self.start())};")
        form = self.random.choice(["der({0}) = {1} - {0};", "0 = {2} * der({0}) + {0} - {1};"])
        self.equations.append(form.format(x, drive, self.positive()))
        return x

    def alias(self, x):
        fixed = self.random.choice(["", ", fixed = true"])
        self.declared.append(f"Real {x}, {x}a, {x}b(start = {self.start()}{fixed});")
        for pair in ((x, f"{x}a"), (f"{x}a", f"{x}b")):
            form = self.random.choice(["{} = {};", "{} = -{};", "{} + {} = 0;", "0 = {} - {};"])
            self.equations.append(form.format(*self.random.sample(pair, 2)))
        self.equations.append(f"der({x}) = {self.drive()} - {x};")
        return x

    def implicit(self, x):
        self.declared.append(f"Real {x};")
        form = self.random.choice(
            ["{1} = {0};", "{1} - {0} / (2 + {2}) = {2};", "(3 + {2}) * ({0} - {1}) = -{0};"]
        )
        self.equations.append(form.format(x, self.drive(), self.drive()))
        return x

    def array(self, x):
        size, start = self.random.randint(2, 4), self.start()
        starts = self.random.choice([f"each start = {start}", f"start = {start} * (1:{x}n)"])
        self.declared += [f"parameter Integer {x}n = {size};", f"Real {x}[{x}n]({starts});"]
        rest = self.random.choice(
            [
                f"for j in 2:{x}n loop j * der({x}[j]) = {x}[j - 1] - {x}[j]; end for;",
                f"der({x}[2:end]) = sin({x}[1:end - 1]) - {x}[2:end] ./ (2:{x}n);",
            ]
        )
        self.equations += [f"der({x}[1]) = {self.drive()} - {x}[1];", rest]
        return f"{x}[end]"

    def branches(self, x):
        self.declared.append(f"Real {x}(start = {self.start()}), {x}a;")
        test = self.random.choice([f"time > {self.positive()}1", f"{self.expression()} > 0.0137"])
        yes, no = (f"der({x}) = {self.drive()} - {x}; {x}a = {self.drive()};" for _ in range(2))
        self.equations.append(f"if {test} then {yes} else {no} end if;")
        return f"({x} + {x}a)"

    def blocks(self, x):
        changes = self.random.choice(
            [f"k = {{{self.start()}, p1}}", f"each T = {self.positive()}", "y(start = {p0, 0.5})"]
        )
        self.declared.append(f"{self.random.choice(['Lag', 'Quick'])} {x}[2]({changes});")
        if "start" not in changes and self.random.random() < 0.5:  # nearer the top, so it holds
            self.declared.append(f"Real {x}a(start = {self.number()}) = {x}[2].y;")
        self.equations.append(f"{x}.u = {{{self.drive()}, {x}[1].y}};")
        return f"sum({x}.y)"

    def network(self, x):
        where = self.random.choice(["level", "p.level"])
        self.declared += [
            f"Store {x}a(C = {self.positive()}, {where}(start = {self.start()})), {x}b;",
            f"Link {x}(R = {self.positive()}); Feed {x}f(rate = {self.drive()});",
        ]
        for pair in ((f"{x}a.p", f"{x}.a"), (f"{x}b.p", f"{x}.b"), (f"{x}f.p", f"{x}.a")):
            self.equations.append("connect({}, {});".format(*self.random.sample(pair, 2)))
        return f"{x}.b.through"


def random_models(seeds):
    """A file in which the model All holds one random model for each seed."""
    models = [RandomModel(seed) for seed in seeds]
    parts = " ".join(f"{model.name} {model.name.lower()};" for model in models)
    return "\n".join([SHARED, *(model.text() for model in models), f"model All {parts} end All;"])
