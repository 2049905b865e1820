"""All that depends on JAX's version: the back ends, tracing, jaxpr passes and the compiler."""
