"""All that touches Dynamo, Inductor or the C compiler, and so every private name of these."""
