"""Any model, with one of its keys as the control.

The model at each value is the model with that key replaced. `Controlled` has the parts of any
other, and each passes a question on to the member of that family which the value stands for.
"""
