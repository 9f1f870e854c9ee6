"""The shapes that users build, each beside its geometry."""
