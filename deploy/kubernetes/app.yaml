# A stand-in for your backends, which answers with its pod's name.
apiVersion: v1
kind: Service
metadata:
  name: app
spec:
  clusterIP: None
  # Pods stay in DNS while they are not ready, because Ringway's own checks
  # notice a failure or a recovery sooner.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: app
  ports:
    - name: http
      port: 8080
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: app
spec:
  serviceName: app
  replicas: 3
  # This gives Ringway time to find a replaced pod before the next one stops.
  minReadySeconds: 45
  # With Parallel, an update would not wait for minReadySeconds.
  podManagementPolicy: OrderedReady
  selector:
    matchLabels:
      app.kubernetes.io/name: app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: app
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: app
          image: traefik/whoami:v1.10
          args: [--port, "8080"]
          ports:
            - name: http
              containerPort: 8080
          readinessProbe:
            httpGet: {path: /health, port: http}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
