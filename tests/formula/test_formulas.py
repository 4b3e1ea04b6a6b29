import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from pvem.base.errors import InputError
from pvem.formula.calculus import derivative, separate
from pvem.formula.condition import holds
from pvem.formula.expression import BINARY, UNARY, ZERO, variable
from pvem.formula.formula import Formula
from pvem.formula.parser import parse

NAMES = {name: variable(name) for name in "txy"}
POINT = {"t": 0.3, "x": 0.6, "y": 0.45}


def formula(text):
    return Formula(parse(text, NAMES), "test")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2^3^2", 512),
        ("-2^2 + 2**-1", -3.5),
        ("1 - 2 - 3 + 8/4/2", -3),
        ("1.e2 + .5 + 1E-1", 100.6),
        ("ln(e) + log10(100) + cos(π)", 2),
        ("min(3, x, 2) + max(x, y) + abs(-y)", 1.65),
        ("(x > 0.5) + (y < 0.5) + (x != y)", 3),
        ("0 < y < x <= 0.6", 1),
        ("x > 1 or y > 0 and not t > 1", 1),
        ("x > 0 && !(y > 0)", 0),
        ("1 if x < 0.5 else 2 if y > 0.5 else 3", 3),
        ("x < 0.5 ? 1 : 2", 2),
        ("if(x < 1, 5, log(-x)) + where(y > 1, 1, 0)", 5),
        ("7 % 4 + mod(-1, 3)", 5),
        ("erf(x) + erfc(x)", 1),
        ("x^3 + x^4 + e^x", 0.6**3 + 0.6**4 + math.exp(0.6)),
        (" + ".join(["x"] * 2000), 1200),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_people_type(text, value):
    assert formula(text)(**POINT) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9^9^9^9", "not finite"),
        ("x + 1/0", "not finite"),
        ("2x", r"write a product with \*"),
        ("0,5", "decimals with a point"),
        ("sine(x)", "did you mean 'sin'"),
        ("z", "'z' is not known"),
        ("sin", "is a function"),
        ("sin(x, y)", "takes 1"),
        ("(x", r"expected '\)'"),
        ("", "unexpected end"),
        ("__import__('os').system('true')", "unknown function"),
        ("x.real", "unexpected '.'"),
        ("(" * 60 + "x" + ")" * 60, "nests deeper than 50"),
        ("-" * 5000 + "x", "nests deeper than 50"),
        ("x+" * 6000 + "x", "shorten it to 10,000"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        formula(text)


@given(st.lists(st.sampled_from([*"xyt+-*/^(),<>=?:!. 0912", "if", "else", "and", "sin", "min", "e"]), max_size=12))
def test_any_text_gives_a_formula_or_a_refusal(tokens):
    try:
        parsed = formula(" ".join(tokens))
    except InputError as error:
        assert ";" in str(error) or "takes" in str(error)
    else:
        assert parsed(**POINT).shape == ()


SMOOTH = [f"{name}(x*y + {1 if name == 'acosh' else 0}*1)" for name in UNARY if name not in ("sign", "floor", "ceil")]
SMOOTH += [f"{name}(x^2, y + x/3)" for name in BINARY if name != "mod"] + ["x/(1 + x*y) - x^y"]


@pytest.mark.parametrize("text", SMOOTH)
def test_derivatives_against_sympy(text):
    x, y = sympy.symbols("x y", positive=True)
    names = {"x": x, "y": y, "log10": lambda a: sympy.log(a, 10), "log2": lambda a: sympy.log(a, 2)}
    names |= {"hypot": lambda a, b: sympy.sqrt(a * a + b * b), "min": sympy.Min, "max": sympy.Max, "pow": sympy.Pow}
    truth, node = sympy.sympify(text, names), formula(text).node
    for symbol in (x, y):
        truth, node = truth.diff(symbol), derivative(node, symbol.name)
        assert Formula(node, "")(**POINT) == pytest.approx(float(truth.subs({x: 0.6, y: 0.45})), abs=1e-13)


TEXTS = st.recursive(
    st.sampled_from(["t", "x", "y", "2", "exp(t)", "sin(x)", "cos(x*t)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *("({} + {})", "({} - {})", "{} * {}", "{} / (3 + {}^2)", "(-{})^2 * {}"),
                *("({} if x < 0.5 else {})", "({} if t < 0.5 else {})"),
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=8,
)


@given(TEXTS)
def test_separated_parts_add_up_to_the_formula(text):
    whole, at = formula(text), dict(zip("txy", np.random.default_rng(0).random((3, 20))))
    terms, rest = separate(whole.node)
    assert all(g.variables <= {"t"} and "t" not in field.variables for g, field in terms.items())
    parts = sum(whole.derived(g)(**at) * whole.derived(field)(**at) for g, field in terms.items())
    assert parts + whole.derived(rest)(**at) + np.zeros(20) == pytest.approx(whole(**at) + np.zeros(20))


@pytest.mark.parametrize(
    ("text", "count"),
    [("x*exp(t)*sin(y)/(1 + t) + 3", 2), ("x if t < 1 else 0", 1), ("exp(t)*(x + y) - exp(t)*y^2", 1)],
)
def test_sums_of_products_separate(text, count):
    terms, rest = separate(formula(text).node)
    assert (len(terms), rest) == (count, ZERO)


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        ("x == 1", 1 - 5e-10, True),
        ("x == 1", 0.999, False),
        ("x >= 1", 1 - 5e-10, True),
        ("x < 1", 1 - 5e-10, False),
        ("x > 0", 5e-10, False),
        ("x < 1e-9", 0, True),
        ("x > 1 - 1e-9", 1, True),
        ("abs(x - 1) < 1e-12", 1, True),
        ("1000*x == 1000 and not x != 1", 1 + 1e-9, True),
    ],
)
def test_conditions_allow_for_round_off(text, x, expected):
    assert holds(formula(text), np.array([[x, 0.3]]), np.array([0.1]))[0] == expected


def test_equality_on_an_edge_is_tested_at_its_ends():
    start, end = np.array([[1.0, 0], [0.4, 0]]), np.array([[0, 1.0], [0.6, 0]])
    for text, expected in (("x^2 + y^2 == 1", [True, False]), ("x == 0.5", [False, False]), ("x < 0.51", [True, True])):
        assert holds(formula(text), (start + end) / 2, np.ones(2), (start, end)).tolist() == expected


def test_exp_against_the_c_library():
    x = np.concatenate([np.random.default_rng(0).uniform(-707, 709.7, 10**4), [0, 1e-300, 709.78]])
    assert formula("exp(x)")(x=x) == pytest.approx([math.exp(value) for value in x], rel=5e-16, abs=0)
    limits = formula("exp(x)")(x=np.array([-np.inf, -1e300, -800, 709.9, 1e300, np.inf, np.nan]))
    assert np.array_equal(limits, [0, 0, 0, np.inf, np.inf, np.inf, np.nan], equal_nan=True)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sin_and_cos_against_the_c_library(name):
    random = np.random.default_rng(0)
    sizes = random.choice([-1, 1], 10**4) * 10 ** random.uniform(-20, 20, 10**4)
    x = np.concatenate([random.uniform(-9, 9, 10**4), sizes, np.arange(-999, 999) * np.pi / 2])
    assert formula(f"{name}(x)")(x=x) == pytest.approx(list(map(getattr(math, name), x)), rel=5e-16, abs=0)
    assert np.isnan(formula(f"{name}(x)")(x=np.tile([np.inf, -np.inf, np.nan], 100))).all()


def test_reusing_memory_never_touches_the_variables():
    x, t = np.linspace(0, 1, 5000), np.array([[1.0], [2.0]])
    found = formula("exp(-(x + 1)^2) * (x + 1) + exp(x) * t")(x=x, t=t)
    assert np.array_equal(x, np.linspace(0, 1, 5000))
    assert np.allclose(found, np.exp(-((x + 1) ** 2)) * (x + 1) + np.exp(x) * t, rtol=1e-14)
