"""Tables and plots that set fits side by side. They load their libraries on use."""
