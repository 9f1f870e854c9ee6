"""Many chains for many steps. The engine knows nothing of the kernel or the domain it runs."""
