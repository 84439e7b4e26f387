# All that Ringway needs in order to find the pods of this namespace's Services.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: ringway
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ringway
rules:
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ringway
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: ringway
subjects:
  - kind: ServiceAccount
    name: ringway
