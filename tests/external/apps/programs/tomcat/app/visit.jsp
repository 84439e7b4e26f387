<%@ page contentType="application/json" %>
<%
  Integer visits = (Integer) session.getAttribute("visits");
  session.setAttribute("visits", visits == null ? 1 : visits + 1);
%>
{
  "key": "<%= session.getId() %>",
  "server": "<%= System.getenv("NAME") %>",
  "visits": ${visits},
  "link": "<%= response.encodeURL("/visit.jsp") %>",
  "login": "<%= response.encodeURL("/login.jsp") %>"
}
