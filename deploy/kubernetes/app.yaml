# A stand-in for your backends, which answers with its pod's name. Copy the
# lifecycle, the grace period, the env and the last label to your own.
apiVersion: v1
kind: Service
metadata:
  name: app
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: app
  ports:
    - name: http
      port: 8080
      targetPort: http
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 3
  # This lets a new pod pass Ringway's own checks before an old one is drained.
  minReadySeconds: 5
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: app
        # network-policy.yaml lets pods with this label ask the admin port.
        ringway/upstream: "true"
    spec:
      automountServiceAccountToken: false
      # An old pod waits for its sessions for at most this long.
      terminationGracePeriodSeconds: 3600
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: app
          image: registry.k8s.io/e2e-test-images/agnhost:2.53
          args: [serve-hostname, --port, "8080"]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          ports:
            - name: http
              containerPort: 8080
          readinessProbe:
            httpGet: {path: /health, port: http}
          lifecycle:
            # This waits until no Ringway replica has a key, stream or request
            # here. It gives up if Ringway fails to answer 30 times in a row.
            preStop:
              exec:
                command:
                  - sh
                  - -c
                  - |
                    url="http://ringway-admin:9901/api/usage?upstream=$POD_NAME"
                    while curl -fs -m 5 --retry 30 --retry-delay 2 \
                      --retry-all-errors "$url" | grep -q '"quiet":false'
                    do sleep 1; done
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 128Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
