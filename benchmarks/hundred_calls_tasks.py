"""The tasks of hundred_calls.py. A task's variables are (low, high, kind), or a list of choices."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cocoex
import numpy as np


class Task(NamedTuple):
    name: str
    variables: list
    loss: Callable  # of a list with a value for each variable
    noise: float = 0.0  # the standard deviation of what is added to it


def coco(suite, instance, noise=0.0):
    """The noise is a share of the interquartile range of the values in the box."""
    problems = cocoex.Suite(suite, f"instances: {instance}", "dimensions: 5,10")
    for number in range(len(problems)):
        problem = problems.get_problem(number)
        ends = list(zip(problem.lower_bounds.tolist(), problem.upper_bounds.tolist(), strict=True))
        whole = problem.number_of_integer_variables
        variables = [(int(a), int(b), "integer") for a, b in ends[:whole]] + [
            (*e, "real") for e in ends[whole:]
        ]
        points = np.random.default_rng(0).uniform(*np.transpose(ends), (200, len(ends)))
        low, high = np.percentile(list(map(problem, points)), [25, 75])
        yield Task(
            problem.id, variables, lambda x, own=problem: float(own(np.array(x, float))), noise * (high - low)
        )


def models(instance):
    """Each loss is measured on a third of a data set that comes with scikit-learn."""
    from sklearn import datasets, ensemble, linear_model, neighbors, preprocessing, svm, tree
    from sklearn.model_selection import train_test_split

    @functools.cache
    def split(name):
        x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        return train_test_split(preprocessing.scale(x[:600]), y[:600], test_size=1 / 3, random_state=instance)

    def task(model, data, fixed=(), **variables):
        def loss(values):
            train, test, known, unknown = split(data)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                fitted = model(**dict(fixed), **dict(zip(variables, values, strict=True))).fit(train, known)
            return 1 - fitted.score(test, unknown)

        return Task(f"{model.__name__} on {data}", list(variables.values()), loss)

    seeded = {"random_state": 0}
    yield task(svm.SVC, "digits", C=(1e-2, 1e4, "log"), gamma=(1e-6, 1, "log"))
    kernels = ["rbf", "poly", "sigmoid"]
    limited = {"max_iter": 5000}
    yield task(
        svm.SVR,
        "diabetes",
        limited,
        C=(1e-2, 1e4, "log"),
        gamma=(1e-4, 1, "log"),
        epsilon=(0.1, 100, "log"),
        kernel=kernels,
    )
    yield task(
        tree.DecisionTreeRegressor,
        "diabetes",
        seeded,
        max_depth=(1, 20, "integer"),
        min_samples_leaf=(1, 100, "log integer"),
        max_features=(0.1, 1, "real"),
        splitter=["best", "random"],
    )
    yield task(
        neighbors.KNeighborsRegressor,
        "diabetes",
        n_neighbors=(1, 200, "log integer"),
        p=(1, 3, "integer"),
        weights=["uniform", "distance"],
    )
    yield task(
        ensemble.GradientBoostingRegressor,
        "diabetes",
        seeded,
        n_estimators=(2, 30, "log integer"),
        learning_rate=(1e-2, 1, "log"),
        max_depth=(1, 5, "integer"),
        min_samples_leaf=(1, 60, "integer"),
        subsample=(0.2, 1, "real"),
    )
    yield task(
        linear_model.SGDClassifier,
        "digits",
        seeded | {"max_iter": 3, "learning_rate": "constant", "penalty": "elasticnet"},
        alpha=(1e-7, 1, "log"),
        eta0=(1e-5, 1, "log"),
        l1_ratio=(0, 1, "real"),
        loss=["hinge", "log_loss", "modified_huber"],
    )


GROUPS = {
    "smooth": functools.partial(coco, "bbob"),
    "noise-1e-4": functools.partial(coco, "bbob", noise=1e-4),
    "noise-1e-2": functools.partial(coco, "bbob", noise=1e-2),
    "integers": functools.partial(coco, "bbob-mixint"),
    "scikit-learn": models,
}
