"""Why a problem has no answer, and what would give it one."""
