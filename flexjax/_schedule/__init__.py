"""All that knows a platform, or works round the compiler. It knows nothing of problems."""
