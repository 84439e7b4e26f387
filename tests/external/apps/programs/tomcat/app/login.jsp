<%-- A login replaces the session's id, against session fixation. --%>
<%
  request.changeSessionId();
  response.sendRedirect(response.encodeRedirectURL("/visit.jsp"));
%>
