"""The contracts that algorithms, rules, objectives and the engine share."""
