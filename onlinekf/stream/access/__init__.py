"""What the upper floors may do with a model, beside its public verbs. Each file serves one need.

    facts       say what it takes        commands, Spark
    tap         stand before its step    `Monitor`, the river adapters
    stack       keep many copies         `Bank`
    window      learn a period again     `Nowcaster`
    rehearsal   forecast from each row   `backtest`

They work for any model, through the few methods that `Compiled` and `Forecaster` ask of their subclasses.
"""
