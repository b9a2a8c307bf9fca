from fem_trace.core.errors import TraceError, TraceWarning
