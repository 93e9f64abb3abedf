"""The link: its model, the namespaces around it, the engines that realise it, and what it measures."""
