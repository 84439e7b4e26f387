apiVersion: apps/v1
kind: Deployment
metadata:
  name: ringway
spec:
  replicas: 3
  minReadySeconds: 5
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ringway
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ringway
    spec:
      serviceAccountName: ringway
      automountServiceAccountToken: true
      enableServiceLinks: false
      # Keep this longer than the preStop sleep plus shutdown_timeout.
      terminationGracePeriodSeconds: 50
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          # Without this, the old pods that an update is about to stop would
          # count towards the spread.
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ringway
      containers:
        - name: ringway
          image: ringway
          args: [run, --watch, /etc/ringway]
          ports:
            - name: http
              containerPort: 8080
            - name: admin
              containerPort: 9901
          startupProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
          lifecycle:
            # Ringway keeps serving until every node has dropped this endpoint.
            preStop:
              sleep:
                seconds: 10
          resources:
            requests: {cpu: 500m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # Do not use subPath: the kubelet never updates such a mount.
            - name: configuration
              mountPath: /etc/ringway
              readOnly: true
      volumes:
        - name: configuration
          configMap:
            name: ringway
