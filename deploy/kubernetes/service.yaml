apiVersion: v1
kind: Service
metadata:
  name: ringway
spec:
  selector:
    app.kubernetes.io/name: ringway
  ports:
    - name: http
      port: 80
      targetPort: http
---
# The backends' preStop hook asks here. It is a Service of its own, so that
# making the one above a LoadBalancer does not expose the admin port.
apiVersion: v1
kind: Service
metadata:
  name: ringway-admin
spec:
  selector:
    app.kubernetes.io/name: ringway
  ports:
    - name: admin
      port: 9901
      targetPort: admin
