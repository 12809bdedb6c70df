"""DE whose trials a model of the function chooses, for budgets of some hundreds of evaluations."""
