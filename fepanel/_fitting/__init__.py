"""The toolkit that estimators and tests share: a call's options, the panel, transforms, and the parts of a result."""
