<web-app xmlns="https://jakarta.ee/xml/ns/jakartaee" version="6.0" metadata-complete="true">
  <servlet>
    <servlet-name>jsp</servlet-name>
    <servlet-class>org.apache.jasper.servlet.JspServlet</servlet-class>
  </servlet>
  <servlet-mapping>
    <servlet-name>jsp</servlet-name>
    <url-pattern>*.jsp</url-pattern>
  </servlet-mapping>
  <session-config>
    <!-- With COOKIE, these two are Tomcat's default. -->
    <tracking-mode>${tracking}</tracking-mode>
    <tracking-mode>URL</tracking-mode>
  </session-config>
</web-app>
