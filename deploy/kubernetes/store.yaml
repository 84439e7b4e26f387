# The store in which the replicas share held keys. It has no disk, because they
# refill it when it restarts, and no password, because network-policy.yaml lets
# only Ringway reach it.
apiVersion: v1
kind: Service
metadata:
  name: ringway-store
spec:
  selector:
    app.kubernetes.io/name: ringway-store
  ports:
    - name: redis
      port: 6379
      targetPort: redis
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ringway-store
spec:
  replicas: 1
  # With two stores at once, the replicas would not hear each other.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: ringway-store
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ringway-store
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: store
          image: redis:7.2-alpine
          args: [redis-server, --save, "", --protected-mode, "no"]
          ports:
            - name: redis
              containerPort: 6379
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 2
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
