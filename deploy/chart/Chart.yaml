apiVersion: v2
name: fabricfs
description: The CSI driver of fabricfs, whose volumes are spaces of one PostgreSQL store
type: application
version: 0.1.0
kubeVersion: ">= 1.29.0-0"
